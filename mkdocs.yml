site_name: sjde-jax
site_description: Sequential joint detection and estimation in JAX
use_directory_urls: false  # so that site/index.html opens from the disk
exclude_docs: "*.py"
hooks: [docs/mathml.py]
extra_css: [style.css]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            extensions: [docs/grouped.py]
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:
  - index.md
  - tutorial.md
  - which.md
  - concepts.md
  - models.md
  - Make a plan: [tuning.md, stopping.md, rates.md, menus.md, gradients.md, monitors.md]
  - Fit it to your problem: [noise.md, dynamics.md, general.md, recordings.md, applications.md, extending.md]
  - Look up: [files.md, api.md]
  - Background: [method.md, numerics.md, results.md, performance.md, architecture.md]

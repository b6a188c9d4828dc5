"""What the command and its workers share. The command itself must not start JAX, which would hold on to the GPU."""

# The functions of `main_job`, and of `sections`.
MAIN_JOBS = (
    "costs",
    "gradient",
    "tune",
    "trials",
    "readme_plan",
    "grid_plan",
    "random_plan",
    "drift_plan",
    "menu_plan",
)
SECTIONS = (
    "small",
    "large",
    "waiting",
    "rollouts",
    "kernels",
    "models",
    "growth",
    "general",
    "procedures",
    "recordings",
    "menus",
    "tuning",
)

# Where a job runs: on JAX's device, with all its work sent there; on the CPU alone; or wherever the package puts it.
ACCELERATOR_PATH, CPU, DEVICE = "accelerator path", "cpu", "device"

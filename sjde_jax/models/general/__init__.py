"""Any prior, noise and loss, with sampled posteriors."""

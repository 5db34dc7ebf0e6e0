"""What is maximised: each likelihood with its score and information, and the priors."""

"""The stages that make equilibrium samples and unbiased shots."""

"""Every Matplotlib call. Nothing that computes imports this package."""

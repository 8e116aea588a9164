"""Matrix functions and sound geodesics. Nothing here knows of sets or optimizers."""

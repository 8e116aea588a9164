"""The public optimizers. Each checks its settings, and hands the problem down."""

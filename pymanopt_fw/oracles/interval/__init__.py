"""The interval lower ⪯ X ⪯ upper of positive definite matrices."""

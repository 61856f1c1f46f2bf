"""A compiled CPU kernel that evaluates one pair of determinants per SIMD lane."""

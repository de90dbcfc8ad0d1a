"""Keeping a folder of sketches in tiers: gathering, rolling up, expiry and erasure."""

"""The CombineFns and PTransforms."""

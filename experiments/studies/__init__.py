"""The papers' experiments, one file each. A module's `parts(size, data_dir)` lists its runs."""

STUDIES = ("toy-mixture", "probit-draws", "probit-shards", "probit-sms", "covertype")
SIZES = ("quick", "standard", "paper")

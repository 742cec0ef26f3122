"""The centre, which holds no data. `conducting` is one of its runs."""

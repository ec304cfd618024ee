"""Where users' data are made tidy, and results are dressed, stored and reopened."""

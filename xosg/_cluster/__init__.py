"""Large mosaics on a `distributed` cluster, with their arrays in files that all processes map."""

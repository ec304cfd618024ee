"""The statistics, on bare arrays: what is summed, what is derived, and how members are drawn."""

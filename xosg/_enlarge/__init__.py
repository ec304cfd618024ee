"""More members of a given ensemble: a state's model, about that ensemble's mean and spread."""

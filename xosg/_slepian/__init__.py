"""The sphere, areas on it, and the Slepian functions of an area. Bare arrays only."""

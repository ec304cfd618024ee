"""What statistics, estimates and drawing all build on."""

"""What each verb does, over labelled data."""

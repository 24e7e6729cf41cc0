"""What each car needs, where its driver has not said all of it."""

"""What is known of the object or the probe before any frame is seen. Each is written as a user would write it."""

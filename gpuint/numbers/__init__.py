"""What a `Result` is made from: the fields that a reading gives, and the estimates of a batch's items."""

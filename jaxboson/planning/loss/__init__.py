"""Which method treats the loss, and the error that it leaves."""

"""Notice an edit of a user's observable or update: by the fingerprint of its code, and by replaying stored results."""

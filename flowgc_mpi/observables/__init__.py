"""What is measured now and then: one file for each observable, behind the protocol in base.py."""

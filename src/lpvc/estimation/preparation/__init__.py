"""From the records and models of users to the standard ones that a problem is stated in, and back."""

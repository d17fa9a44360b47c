"""`jaxshed study`: every return period at every duration."""

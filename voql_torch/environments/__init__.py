"""Making and driving gymnasium environments: one view of them all, their horizon and their endings."""

"""What a direct model does differently if its field is of Type G."""

"""What a solution has to keep to: penalties, and limits on a step."""

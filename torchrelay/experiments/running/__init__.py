"""Running a checked job: solving the draws that its folder lacks."""

"""Power series and the projection of Theorem 1, on plain arrays. Private."""

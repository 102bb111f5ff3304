"""From slabs to the leading singular vectors of each corner."""

"""Plans that choose each measurement from a menu: the policy's prices, its tuning, and proofs that none will do."""

"""Sample allocation by inferential priorities (Longford, 2006)."""

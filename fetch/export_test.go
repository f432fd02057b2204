package fetch

// Requests counts the requests made so far, retries included.
func (c *Client) Requests() int64 { return c.requests.Load() }

"""The HTTP and WebSocket routes. A route only translates: it holds no mathematics and no Redis command."""

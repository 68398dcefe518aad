/* --http: serves the reports and the page over links, with libevent's evhttp. */
#pragma once

struct http;
struct links;

/* `socket` stays the caller's. Returns NULL on failure. */
struct http *http_new(struct links *links, int socket);
/* After links_deinit(). Accepts NULL. */
void http_free(struct http *http);
/* Takes no more connections. Accepts NULL. */
void http_stop(struct http *http);

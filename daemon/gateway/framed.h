/* --listen: moves the frames of the control protocol between links and request.c. */
#pragma once

struct evconnlistener;
struct links;

/* `socket` stays the caller's. Returns NULL on failure. */
struct evconnlistener *framed_listen(struct links *links, int socket);

/*
 * Libraries that are loaded only by a process that needs them. Linking to one that brings dozens of
 * others would cost every process about as much time as all the rest of its start.
 */
#ifndef DAEMON_LIBRARY_H
#define DAEMON_LIBRARY_H

#include <dlfcn.h>
#include <stdbool.h>

/* For good. `newest` is the function that came last of those in use. Logs why it fails. */
bool library_load(const char *soname, const char *newest);

/* A function of a loaded library, with the type that its header gives it. */
#define LIBRARY_FUNCTION(name) ((__typeof__(&(name)))dlsym(RTLD_DEFAULT, #name))

#endif

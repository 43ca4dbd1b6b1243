/* libcurl, loaded on demand. A function that is missing from this list fails to link. */
#ifndef DAEMON_HTTP_LIBCURL_H
#define DAEMON_HTTP_LIBCURL_H

#define CURL_DISABLE_TYPECHECK /* its macros would call the functions by their names */
#include <curl/curl.h>

#include "daemon/library.h"

static inline bool libcurl_load(void)
{
    return library_load("libcurl.so.4", "curl_easy_header");
}

#undef curl_easy_getinfo
#undef curl_easy_setopt
#undef curl_multi_setopt

#define curl_easy_cleanup LIBRARY_FUNCTION(curl_easy_cleanup)
#define curl_easy_getinfo LIBRARY_FUNCTION(curl_easy_getinfo)
#define curl_easy_header LIBRARY_FUNCTION(curl_easy_header)
#define curl_easy_init LIBRARY_FUNCTION(curl_easy_init)
#define curl_easy_pause LIBRARY_FUNCTION(curl_easy_pause)
#define curl_easy_setopt LIBRARY_FUNCTION(curl_easy_setopt)
#define curl_easy_strerror LIBRARY_FUNCTION(curl_easy_strerror)
#define curl_global_cleanup LIBRARY_FUNCTION(curl_global_cleanup)
#define curl_global_init LIBRARY_FUNCTION(curl_global_init)
#define curl_multi_add_handle LIBRARY_FUNCTION(curl_multi_add_handle)
#define curl_multi_assign LIBRARY_FUNCTION(curl_multi_assign)
#define curl_multi_cleanup LIBRARY_FUNCTION(curl_multi_cleanup)
#define curl_multi_info_read LIBRARY_FUNCTION(curl_multi_info_read)
#define curl_multi_init LIBRARY_FUNCTION(curl_multi_init)
#define curl_multi_remove_handle LIBRARY_FUNCTION(curl_multi_remove_handle)
#define curl_multi_setopt LIBRARY_FUNCTION(curl_multi_setopt)
#define curl_multi_socket_action LIBRARY_FUNCTION(curl_multi_socket_action)

#endif

/* libarchive, loaded on demand. A function that is missing from this list fails to link. */
#ifndef DAEMON_LIBARCHIVE_H
#define DAEMON_LIBARCHIVE_H

#include <archive.h>
#include <archive_entry.h>

#include "daemon/library.h"

static inline bool libarchive_load(void)
{
    return library_load("libarchive.so.13", "archive_read_set_format_option");
}

#define archive_entry_copy_pathname LIBRARY_FUNCTION(archive_entry_copy_pathname)
#define archive_entry_copy_symlink LIBRARY_FUNCTION(archive_entry_copy_symlink)
#define archive_entry_filetype LIBRARY_FUNCTION(archive_entry_filetype)
#define archive_entry_free LIBRARY_FUNCTION(archive_entry_free)
#define archive_entry_hardlink LIBRARY_FUNCTION(archive_entry_hardlink)
#define archive_entry_new LIBRARY_FUNCTION(archive_entry_new)
#define archive_entry_pathname LIBRARY_FUNCTION(archive_entry_pathname)
#define archive_entry_set_filetype LIBRARY_FUNCTION(archive_entry_set_filetype)
#define archive_entry_set_size LIBRARY_FUNCTION(archive_entry_set_size)
#define archive_entry_size LIBRARY_FUNCTION(archive_entry_size)
#define archive_entry_symlink LIBRARY_FUNCTION(archive_entry_symlink)
#define archive_error_string LIBRARY_FUNCTION(archive_error_string)
#define archive_read_data_block LIBRARY_FUNCTION(archive_read_data_block)
#define archive_read_free LIBRARY_FUNCTION(archive_read_free)
#define archive_read_new LIBRARY_FUNCTION(archive_read_new)
#define archive_read_next_header LIBRARY_FUNCTION(archive_read_next_header)
#define archive_read_open LIBRARY_FUNCTION(archive_read_open)
#define archive_read_set_format_option LIBRARY_FUNCTION(archive_read_set_format_option)
#define archive_read_support_format_tar LIBRARY_FUNCTION(archive_read_support_format_tar)
#define archive_set_error LIBRARY_FUNCTION(archive_set_error)
#define archive_write_close LIBRARY_FUNCTION(archive_write_close)
#define archive_write_data LIBRARY_FUNCTION(archive_write_data)
#define archive_write_free LIBRARY_FUNCTION(archive_write_free)
#define archive_write_header LIBRARY_FUNCTION(archive_write_header)
#define archive_write_new LIBRARY_FUNCTION(archive_write_new)
#define archive_write_open_memory LIBRARY_FUNCTION(archive_write_open_memory)
#define archive_write_set_bytes_per_block LIBRARY_FUNCTION(archive_write_set_bytes_per_block)
#define archive_write_set_format_gnutar LIBRARY_FUNCTION(archive_write_set_format_gnutar)

#endif

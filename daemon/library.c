#include "daemon/library.h"

#include "daemon/log.h"

bool library_load(const char *soname, const char *newest)
{
    void *library = dlopen(soname, RTLD_LAZY | RTLD_GLOBAL);
    if (library && dlsym(library, newest))
        return true;
    log_line(SEVERITY_ERROR, "cannot load a library that these settings need: %s", dlerror());
    return false;
}

#ifdef __x86_64__
#define TARGET "avx2,fma"
#define LANES 4
#define SUFFIX(name) name##_avx2
#include "tiles.h"
#endif

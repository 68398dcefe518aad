/* A survey as a picture with a legend. Colour only repeats what the characters say. */
#pragma once

#include "ctl/map/survey.h"

void map_draw(const struct survey *survey, const char *cache, bool color);

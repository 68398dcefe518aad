#include "ctl/top-display.h"

#include <curses.h>
#include <errno.h>
#include <sys/ioctl.h>
#include <term.h>

#define KEYS "q quit  Tab owners/caches  Enter open  Left back  sort: b g c o n  r reverse"

enum {
	WARNING_PAIR = 1,
	GROWING_PAIR,
	ESCAPE = 27,
	ESCAPE_DELAY_MS = 50,
	FORM_FEED = 12,
	MIN_ROWS = 3,
};

/* On a low terminal, the keys, the summary and the heading are left out to keep MIN_ROWS rows. */
struct layout {
	int summary_lines;
	bool has_heading, has_keys;
	size_t rows;
};

static struct layout layout_for(const struct display *display)
{
	int room = LINES - (*display->notice.text != '\0');
	int spare = room - MIN(MIN_ROWS, (room + 1) / 2);
	int wanted = SUMMARY_LINES - !page_summary(&display->page, SUMMARY_KEPT).width -
		     !page_summary(&display->page, SUMMARY_CLAIMS).width -
		     !page_summary(&display->page, SUMMARY_MAPS).width;
	struct layout layout = {
		.summary_lines = MIN(spare - (spare > 1), wanted),
		.has_heading = spare > 1,
		.has_keys = spare > wanted + 1,
	};

	layout.rows = (size_t)(room - layout.summary_lines - layout.has_heading - layout.has_keys);
	return layout;
}

/* This check comes before newterm(), because that writes to any terminal that it knows. */
static bool terminal_moves_cursor(void)
{
	int verdict;

	if (setupterm(NULL, STDOUT_FILENO, &verdict) != OK)
		return false;

	bool moves = tigetstr("cup") != NULL;

	del_curterm(cur_term);
	return moves;
}

int display_init(struct display *display, struct failure *failure)
{
	display->screen = terminal_moves_cursor() ? newterm(NULL, stdout, stdin) : NULL;
	if (!display->screen)
		return fail(failure, -ENOTTY, "the terminal cannot move its cursor");
	cbreak();
	noecho();
	nodelay(stdscr, TRUE);
	keypad(stdscr, TRUE);
	set_escdelay(ESCAPE_DELAY_MS);
	curs_set(0);
	if (display->color && start_color() == OK && use_default_colors() == OK) {
		init_pair(WARNING_PAIR, COLOR_RED, -1);
		init_pair(GROWING_PAIR, COLOR_YELLOW, -1);
	} else {
		display->color = false;
	}
	return 0;
}

void display_deinit(struct display *display)
{
	if (display->screen) {
		endwin();
		delscreen(display->screen);
	}
	page_deinit(&display->page);
}

void display_resize(void)
{
	struct winsize size;

	if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_row && size.ws_col)
		resizeterm(size.ws_row, size.ws_col);
}

static void line_draw(const struct display *display, int y, struct text text, attr_t attributes,
		      short pair)
{
	mvaddstr(y, 0, text.bytes);
	mvchgat(y, 0, -1, attributes, display->color ? pair : 0, NULL);
}

static void display_place_cursor(struct display *display, size_t visible)
{
	size_t count = display->page.table.count;

	if (!display->chosen)
		display->cursor = 0;
	for (size_t at = 0; display->chosen && at < count; at++)
		if (subject_compare(&display->page.table.rows[at].subject, &display->choice) == 0)
			display->cursor = at;
	display->cursor = MIN(display->cursor, count ? count - 1 : 0);
	display->first_row = MIN(display->first_row, count > visible ? count - visible : 0);
	display->first_row = MIN(display->first_row, display->cursor);
	if (visible && display->cursor >= display->first_row + visible)
		display->first_row = display->cursor - visible + 1;
}

static void row_draw(const struct display *display, int y, size_t at)
{
	const struct row *row = &display->page.table.rows[at];
	short pair = row->growth >= 1 ? GROWING_PAIR : 0;

	line_draw(display, y, page_row(&display->page, row),
		  at == display->cursor ? A_REVERSE : A_NORMAL,
		  row->over_quota ? WARNING_PAIR : pair);
}

static int display_refill(struct display *display, struct failure *failure)
{
	int error = page_fill(&display->page, display->history, &display->view, COLS, failure);

	if (!error)
		display_place_cursor(display, layout_for(display).rows);
	return error;
}

int display_draw(struct display *display, struct failure *failure)
{
	const struct page *page = &display->page;
	int error = display_refill(display, failure);

	if (error)
		return error;

	struct layout layout = layout_for(display);
	int y = 0;

	erase();
	if (*display->notice.text)
		line_draw(display, y++, text_fit(display->notice.text, COLS), A_BOLD | A_REVERSE,
			  WARNING_PAIR);
	for (enum summary_line line = 0; line < SUMMARY_LINES && layout.summary_lines; line++) {
		struct text text = page_summary(page, line);
		bool warns = line == SUMMARY_HEAP && page_is_nearly_full(page);

		if (!text.width)
			continue;
		line_draw(display, y++, text, warns ? A_BOLD : A_NORMAL, warns ? WARNING_PAIR : 0);
		layout.summary_lines--;
	}
	if (layout.has_heading)
		line_draw(display, y++, page_row(page, NULL), A_BOLD | A_UNDERLINE, 0);
	for (size_t at = display->first_row;
	     at < MIN(display->page.table.count, display->first_row + layout.rows); at++)
		row_draw(display, y++, at);
	if (layout.has_keys)
		line_draw(display, LINES - 1, text_fit(KEYS, COLS), A_DIM, 0);
	refresh();
	return 0;
}

static void display_move(struct display *display, ssize_t rows)
{
	ssize_t count = (ssize_t)display->page.table.count;

	if (!count)
		return;
	display->cursor = (size_t)MIN(MAX((ssize_t)display->cursor + rows, 0), count - 1);
	display->choice = display->page.table.rows[display->cursor].subject;
	display->chosen = true;
}

static void display_open(struct display *display)
{
	struct view *view = &display->view;

	if (!display->page.table.count)
		return;
	view->focus = display->page.table.rows[display->cursor].subject;
	view->kind = view->focus.kind == ROW_CACHE ? VIEW_CACHE : VIEW_OWNER;
	display->chosen = false;
}

static void display_go_back(struct display *display)
{
	struct view *view = &display->view;

	if (view->kind != VIEW_OWNER && view->kind != VIEW_CACHE)
		return;
	view->kind = view->kind == VIEW_OWNER ? VIEW_OWNERS : VIEW_CACHES;
	display->choice = view->focus;
	display->chosen = true;
}

/* The first letter of a sort key selects it. */
static void display_sort(struct display *display, int key)
{
	for (enum sort_key sort = 0; sort_keys[sort]; sort++) {
		if (key == sort_keys[sort][0]) {
			display->view.sort = sort;
			display->view.reversed = false;
			display->chosen = false;
		}
	}
}

static void display_press(struct display *display, int key)
{
	struct view *view = &display->view;
	ssize_t screenful = (ssize_t)layout_for(display).rows;

	switch (key) {
	case 'q':
		display->finished = true;
		break;
	case '\t':
		view->kind = view->kind == VIEW_OWNERS || view->kind == VIEW_OWNER ? VIEW_CACHES
										   : VIEW_OWNERS;
		display->chosen = false;
		break;
	case '\n':
	case KEY_ENTER:
	case KEY_RIGHT:
		display_open(display);
		break;
	case ESCAPE:
	case KEY_BACKSPACE:
	case KEY_LEFT:
		display_go_back(display);
		break;
	case 'k':
	case KEY_UP:
		display_move(display, -1);
		break;
	case 'j':
	case KEY_DOWN:
		display_move(display, 1);
		break;
	case KEY_PPAGE:
		display_move(display, -screenful);
		break;
	case KEY_NPAGE:
		display_move(display, screenful);
		break;
	case KEY_HOME:
		display->chosen = false;
		break;
	case KEY_END:
		display_move(display, (ssize_t)display->page.table.count);
		break;
	case 'r':
		view->reversed = !view->reversed;
		display->chosen = false;
		break;
	case FORM_FEED:
		clearok(stdscr, TRUE);
		break;
	default:
		display_sort(display, key);
	}
}

int display_read_keys(struct display *display, struct failure *failure)
{
	int error = 0;

	for (int key; !error && !display->finished && (key = getch()) != ERR;) {
		display_press(display, key);
		error = display_refill(display, failure);
	}
	return error;
}

/* The format is that of section 6.2 of the DWARF 5 standard, which covers versions 2 to 4 too. */
#include "daemon/debug/line-table.h"

#include "base/macros.h"

#include <dwarf.h>
#include <gelf.h>
#include <string.h>

/* Whatever is read beyond its end is 0. */
struct input {
	const uint8_t *at;
	const uint8_t *end;
};

struct header {
	uint8_t instruction_size;
	int8_t line_base;
	uint8_t line_range;
	uint8_t opcode_base;
	struct input operand_counts;
};

struct table {
	struct line_row *rows;
	size_t count;
};

struct machine {
	struct table *table;
	uint64_t address;
	uint32_t file;
	uint32_t line;
	bool in_sequence;
	struct line_row last; /* it ends where the next row starts */
};

/* Splits off the next `size` bytes. */
static struct input input_take(struct input *input, uint64_t size)
{
	const uint8_t *start = input->at;

	input->at += MIN(size, (uint64_t)(input->end - start));
	return (struct input){ start, input->at };
}

/* A module that ran on this machine is little-endian, as the machine is. */
static uint64_t input_number(struct input *input, size_t size)
{
	struct input bytes = input_take(input, size);
	uint64_t number = 0;

	while (bytes.end > bytes.at)
		number = number << 8 | *--bytes.end;
	return number;
}

static uint64_t input_leb128(struct input *input, bool is_signed)
{
	uint64_t number = 0, byte;
	unsigned shift = 0;

	do {
		byte = input_number(input, 1);
		number |= shift < 64 ? (byte & 0x7f) << shift : 0;
		shift += 7;
	} while (byte & 0x80);
	return is_signed && byte & 0x40 && shift < 64 ? number | UINT64_MAX << shift : number;
}

/* Leaves only the table's program in `input`. libdw reads the names of the files. */
static struct header header_read(struct input *input)
{
	uint64_t length = input_number(input, 4);
	size_t offset_size = length == UINT32_MAX ? 8 : 4;
	struct header header;

	*input = input_take(input, offset_size == 8 ? input_number(input, 8) : length);

	uint64_t version = input_number(input, 2);

	input_take(input, version >= 5 ? 2 : 0); /* the sizes of an address and a segment */

	struct input fields = input_take(input, input_number(input, offset_size));

	header.instruction_size = (uint8_t)input_number(&fields, 1);
	input_take(&fields, version >= 4 ? 2 : 1); /* operations for VLIW, and default_is_stmt */
	header.line_base = (int8_t)input_number(&fields, 1);
	header.line_range = (uint8_t)input_number(&fields, 1);
	header.opcode_base = (uint8_t)input_number(&fields, 1);
	header.operand_counts = fields;
	return header;
}

/* Without memory, the row is left out. */
static void table_add(struct table *table, struct line_row row)
{
	struct line_row *rows = array_extend(table->rows, table->count, sizeof(row));

	if (!rows)
		return;
	table->rows = rows;
	table->rows[table->count++] = row;
}

static void machine_emit(struct machine *machine)
{
	struct line_row *last = &machine->last;

	last->end = machine->address;
	if (machine->in_sequence && last->start < last->end)
		table_add(machine->table, *last);
	*last = (struct line_row){ .sequence = machine->in_sequence ? last->sequence : last->end,
				   .start = last->end,
				   .file = machine->file,
				   .line = machine->line };
	machine->in_sequence = true;
}

static void machine_reset(struct machine *machine)
{
	*machine = (struct machine){ .table = machine->table, .file = 1, .line = 1 };
}

static void machine_run_extended(struct machine *machine, struct input operands)
{
	uint64_t opcode = input_number(&operands, 1);

	if (opcode == DW_LNE_set_address) {
		machine->address = input_number(&operands, sizeof(uint64_t));
	} else if (opcode == DW_LNE_end_sequence) {
		machine_emit(machine);
		machine_reset(machine);
	}
}

static void machine_step(struct machine *machine, const struct header *header,
			 struct input *program)
{
	uint64_t opcode = input_number(program, 1);
	struct input counts = header->operand_counts;

	if (opcode >= header->opcode_base) {
		opcode -= header->opcode_base;
		machine->address += opcode / header->line_range * header->instruction_size;
		machine->line += (uint32_t)(header->line_base + (int)(opcode % header->line_range));
		machine_emit(machine);
		return;
	}
	switch (opcode) {
	case 0:
		machine_run_extended(machine, input_take(program, input_leb128(program, false)));
		break;
	case DW_LNS_copy:
		machine_emit(machine);
		break;
	case DW_LNS_advance_pc:
		machine->address += input_leb128(program, false) * header->instruction_size;
		break;
	case DW_LNS_const_add_pc:
		machine->address += (uint64_t)(UINT8_MAX - header->opcode_base) /
				    header->line_range * header->instruction_size;
		break;
	case DW_LNS_fixed_advance_pc:
		machine->address += input_number(program, 2);
		break;
	case DW_LNS_advance_line:
		machine->line += (uint32_t)input_leb128(program, true);
		break;
	case DW_LNS_set_file:
		machine->file = (uint32_t)input_leb128(program, false);
		break;
	default:
		input_take(&counts, opcode - 1);
		for (uint64_t left = input_number(&counts, 1); left; left--)
			input_leb128(program, false);
	}
}

/* libdw has decompressed the section by now. */
static const Elf_Data *section_find(Elf *elf)
{
	size_t names;

	if (elf_getshdrstrndx(elf, &names))
		return NULL;
	for (Elf_Scn *section = NULL; (section = elf_nextscn(elf, section));) {
		GElf_Shdr header;
		const char *name = gelf_getshdr(section, &header)
					   ? elf_strptr(elf, names, header.sh_name)
					   : NULL;

		if (name && (strcmp(name, ".debug_line") == 0 || strcmp(name, ".zdebug_line") == 0))
			return elf_getdata(section, NULL);
	}
	return NULL;
}

static void table_read(struct table *table, Dwarf *dwarf, Dwarf_Die *unit)
{
	const Elf_Data *section = section_find(dwarf_getelf(dwarf));
	struct machine machine = { .table = table };
	Dwarf_Attribute attribute;
	Dwarf_Word offset;

	table->count = 0;
	if (!section || !section->d_buf ||
	    dwarf_formudata(dwarf_attr(unit, DW_AT_stmt_list, &attribute), &offset))
		return;

	struct input input = { section->d_buf, (const uint8_t *)section->d_buf + section->d_size };

	input_take(&input, offset);

	struct header header = header_read(&input);

	machine_reset(&machine);
	while (header.line_range && input.at < input.end)
		machine_step(&machine, &header, &input);
}

/* A reader has one thread and one module. It is asked in the order of the addresses, so the last
 * unit's table is the one worth keeping. */
const struct line_row *line_table_find(Dwarf *dwarf, Dwarf_Die *unit, uint64_t floor,
				       uint64_t address)
{
	static struct table table;
	static const void *table_unit;

	if (table_unit != unit->addr)
		table_read(&table, dwarf, unit);
	table_unit = unit->addr;
	for (size_t at = 0; at < table.count; at++) {
		const struct line_row *row = &table.rows[at];

		if (floor <= row->sequence && row->sequence <= row->start &&
		    row->start <= address && address < row->end)
			return row;
	}
	return NULL;
}

#include "tests/fault/crash/library.h"

#include "tests/support/support.h"

#include <dlfcn.h>
#include <elf.h>

static const Elf64_Shdr *section_find(const char *file, const char *name)
{
	const Elf64_Ehdr *header = (const void *)file;
	const Elf64_Shdr *sections = (const void *)(file + header->e_shoff);
	const char *names = file + sections[header->e_shstrndx].sh_offset;

	for (unsigned at = 0; at < header->e_shnum; at++)
		if (!strcmp(names + sections[at].sh_name, name))
			return &sections[at];
	fail_msg("libslub has no section %s", name);
}

/* Linked in, or else the program's. */
static uintptr_t unwinder_find(const char *file, uintptr_t base)
{
	const Elf64_Shdr *table = section_find(file, ".symtab");
	const Elf64_Sym *symbols = (const void *)(file + table->sh_offset);
	const char *names = file + section_find(file, ".strtab")->sh_offset;

	for (size_t at = 0; at < table->sh_size / sizeof(*symbols); at++)
		if (symbols[at].st_value &&
		    !strcmp(names + symbols[at].st_name, "_Unwind_Backtrace"))
			return base + symbols[at].st_value;
	return (uintptr_t)dlsym(RTLD_DEFAULT, "_Unwind_Backtrace");
}

const struct library *library_get(void)
{
	static struct library library;
	Dl_info loaded;

	if (library.base)
		return &library;
	assert_true(dladdr(dlsym(RTLD_NEXT, "slub_alloc"), &loaded));

	AUTO_FREE char *file = file_read(loaded.dli_fname);
	const Elf64_Shdr *code = section_find(file, ".text");
	const Elf64_Shdr *sequences = section_find(file, "__rseq_cs");

	library.base = (uintptr_t)loaded.dli_fbase;
	library.code = library.base + code->sh_addr;
	library.unwinder = unwinder_find(file, library.base);
	library.code_size = code->sh_size;
	library.sequences = (const void *)(library.base + sequences->sh_addr);
	library.sequence_count = sequences->sh_size / sizeof(struct rseq_cs);
	return &library;
}

bool library_has_code(uintptr_t address)
{
	return address - library_get()->code < library_get()->code_size;
}

const struct rseq_cs *library_sequence_at(uintptr_t address)
{
	const struct library *library = library_get();

	for (size_t at = 0; at < library->sequence_count; at++) {
		const struct rseq_cs *sequence = &library->sequences[at];

		if (address - sequence->start_ip < sequence->post_commit_offset)
			return sequence;
	}
	return NULL;
}

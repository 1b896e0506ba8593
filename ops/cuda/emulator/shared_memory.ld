/* Gathers every __shared__ variable, by the ABI tag in its name, so that memory.cc can poison them. */
SECTIONS {
  .shared_memory (NOLOAD) : ALIGN(4096) {
    HIDDEN(staticSharedBegin = .);
    *(.bss.*B8__shared*)
    . = ALIGN(4096);
    HIDDEN(staticSharedEnd = .);
  }
}
INSERT BEFORE .bss;

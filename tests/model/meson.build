# Each configuration, with the faults that it must catch and the property that each one breaks.
foreach configuration, faults : {
  'lists': [
    'NO_ABORT:owner_keeps_object',
    'HINT_IGNORES_CPU:owner_keeps_object',
    'DRAIN_FROM_ANY_CPU:owner_keeps_object',
    'DRAIN_MISSES_STRAYS:nothing_lost',
  ],
  'refill': [
    'FLUSH_FORGETS_MARK:free_is_findable',
    'UNMARK_AFTER_LOOKING:free_is_findable',
  ],
  'refs': [
    'TAKE_IS_A_STORE:one_winner',
    'TAKE_KEEPS_GENERATION:one_winner',
    'RECLAIM_IS_A_STORE:owner_keeps_object',
    'RECLAIM_KEEPS_GENERATION:one_winner',
    'GIVE_LOOKS_ONCE:dead_are_reclaimed',
  ],
  'stale-hints': [
    'RETIRE_KEEPS_GENERATION:right_address',
  ],
  'stale-refs': [
    'FREE_TRUSTS_PAGE_MAP:right_address',
    'PEEK_LOOKS_ONCE:right_address',
    'NO_SECOND_LOOK:right_cache',
    'FREEZE_IS_A_STORE:right_cache',
    'RETIRE_WITHOUT_FREEZE:right_cache',
    'VERDICT_AFTER_LOAD:owner_keeps_object',
  ],
  'crash': [
    'RECOVERY_FREES_ALL:owner_keeps_object',
    'RECOVERY_THAWS_CLIENTS:right_cache',
    'NO_THAW:dead_are_reclaimed',
    'NO_REPAIR:free_is_findable',
    'MARK_BEFORE_FREE:free_is_findable',
  ],
  'publish': [
    'WITHDRAWAL_LEAVES_CLAIM:both_or_neither',
    'WITHDRAWAL_NOT_COUNTED:both_or_neither',
    'RECOVERY_IGNORES_PARITY:both_or_neither',
  ],
}
  test('model-' + configuration, find_program('test-model.sh'), args: [configuration] + faults,
    env: test_env, suite: ['model', 'all'], protocol: 'tap', timeout: 600)
endforeach

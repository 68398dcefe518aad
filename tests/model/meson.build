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
  'quarantine': [
    'OFFERED_SKIPS_QUARANTINE:no_late_read',
    'QUARANTINE_ENDS_EARLY:no_late_read',
    'OLD_QUARANTINE_SETS_NO_TIMER:nothing_lost',
  ],
  'publish': [
    'WITHDRAWAL_LEAVES_CLAIM:both_or_neither',
    'WITHDRAWAL_NOT_COUNTED:both_or_neither',
    'RECOVERY_IGNORES_PARITY:both_or_neither',
    'OUTCOME_FROM_WORD:both_or_neither',
    'REPEAT_IGNORES_RECEIPT:both_or_neither',
    'RECOVERY_SKIPS_RECEIPT:both_or_neither',
  ],
  'channels/holds': [
    'FREE_IGNORES_HELD:reader_keeps_object',
    'TAKE_DROPS_HELD:reader_keeps_object',
    'RECLAIM_IGNORES_HELD:reader_keeps_object',
    'HOLD_LOOKS_ONCE:reader_keeps_object',
    'RELEASE_FREES_NOTHING:last_reader_frees',
    'DEAD_KEEP_HOLDS:last_reader_frees',
  ],
  'channels/table': [
    'DROPS_ANY_ENTRY:reader_keeps_object',
    'SEARCHES_ONCE:release_finds_hold',
    'SPILL_IS_NOT_COUNTED:reader_keeps_object',
  ],
  'channels/crowd': [
    'FILL_IS_A_STORE:message_is_kept',
    'SURVEY_STOPS_AT_TAIL:message_is_kept',
    'ONE_TOO_MANY:within_capacity',
  ],
  'channels/laps': [
    'FRONT_READS_HEAD_ONCE:message_is_kept',
    'BACK_READS_TAIL_ONCE:message_is_kept',
    'BACK_PASSES_END:ends_for_good',
    'PASS_IS_A_STORE:within_capacity',
  ],
  'channels/withdrawal': [
    'VERDICT_AFTER_SURVEY:message_is_kept',
  ],
  'channels/persistent': [
    'PERSISTENT_IS_NOT_CLAIMED:message_is_kept',
    'PERSISTENT_DIES_WITH_SENDER:owner_keeps_object',
    'GIVE_TAKES_QUEUED:nothing_lost',
  ],
  'channels/broadcast': [
    'LAST_COUNT_KEEPS_GENERATION:reader_keeps_object',
    'COUNT_KEEPS_SUSPECT:message_is_kept',
    'SUSPECTS_THE_HELD:message_is_kept',
    'RING_NEVER_ACQUITS:message_is_kept',
    'NO_CONVICTION:nothing_lost',
  ],
  'channels/destroyed': [
    'LOSER_KEEPS_SHARE:no_duplicate',
    'SHARE_LOOKS_ONCE:reader_keeps_object',
    'DESTROYED_RING_ACQUITS:nothing_lost',
  ],
  'channels/alarm': [
    'SLEEPS_WITHOUT_LOOKING:nobody_oversleeps',
    'WAKES_ONE:nobody_oversleeps',
    'WAKE_REUSES_VALUE:nobody_oversleeps',
    'SHUTDOWN_FORGETS_SENDERS:nobody_oversleeps',
    'SLEEPS_FOR_EVER:nobody_oversleeps',
  ],
}
  test('model-' + configuration.replace('/', '-'), find_program('test-model.sh'),
    args: [configuration] + faults, env: test_env,
    suite: ['model', 'all'], protocol: 'tap', timeout: 600)
endforeach

import { checkChoice, checkInteger, checkOptions, checkStrings } from "../arguments.js";
import { ValidationError } from "../errors.js";
import type { JournalOptions } from "../journal/types.js";
import type { OpenOptions } from "./types.js";

export type Settings = Required<Omit<OpenOptions, "journal">> & {
  readonly journal: Required<JournalOptions>;
};

/** The longest delay that Node's timers take. */
const LONGEST_TIMEOUT = 2 ** 31 - 1;

export function toSettings(given: OpenOptions | undefined): Settings {
  const {
    reset = false,
    drop = [],
    readonly = false,
    readers = 10,
    timeout = 30_000,
    durability = "process",
    journal,
  } = checkOptions("open", given, [
    "reset",
    "drop",
    "readonly",
    "readers",
    "timeout",
    "durability",
    "journal",
  ]);
  const {
    keep = 10_000,
    minAge = 60_000,
    max = 1_000_000,
  } = checkOptions("open's journal", journal, ["keep", "minAge", "max"]);
  const settings: Settings = {
    reset: checkChoice("reset", reset, [true, false, "on-mismatch"]),
    drop: checkStrings("drop", drop),
    readonly: checkChoice("readonly", readonly, [true, false]),
    readers: checkInteger("readers", readers, 1),
    timeout: checkInteger("timeout", timeout, 0, LONGEST_TIMEOUT),
    durability: checkChoice("durability", durability, ["process", "power"]),
    journal: {
      keep: checkInteger("journal.keep", keep, 0),
      minAge: checkInteger("journal.minAge", minAge, 0),
      max: checkInteger("journal.max", max, 1),
    },
  };
  if (readonly && reset)
    throw new ValidationError("A readonly store cannot reset. Remove one option.");
  return settings;
}

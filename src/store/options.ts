import {
  checkChoice,
  checkInteger,
  checkOptions,
  checkStrings,
  LONGEST_TIMEOUT,
  show,
} from "../arguments.js";
import { ValidationError } from "../errors.js";
import type { JournalOptions } from "../journal/types.js";
import type { OpenOptions } from "./types.js";

export type Settings = Required<Omit<OpenOptions, "journal">> & {
  readonly journal: Required<JournalOptions>;
};

const UNBOUNDED = Number.MAX_SAFE_INTEGER;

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
    keepBytes = journal?.keep === undefined ? 64 * 1024 * 1024 : UNBOUNDED,
    maxBytes = UNBOUNDED,
  } = checkOptions("open's journal", journal, ["keep", "keepBytes", "minAge", "max", "maxBytes"]);
  const settings: Settings = {
    reset: toReset(reset),
    drop: checkStrings("drop", drop),
    readonly: checkChoice("readonly", readonly, [true, false]),
    readers: checkInteger("readers", readers, 1),
    timeout: checkInteger("timeout", timeout, 0, LONGEST_TIMEOUT),
    durability: checkChoice("durability", durability, ["process", "power"]),
    journal: {
      keep: checkInteger("journal.keep", keep, 0),
      minAge: checkInteger("journal.minAge", minAge, 0),
      max: checkInteger("journal.max", max, 1),
      keepBytes: checkInteger("journal.keepBytes", keepBytes, 0),
      maxBytes: checkInteger("journal.maxBytes", maxBytes, 1),
    },
  };
  if (readonly && reset)
    throw new ValidationError("A readonly store cannot reset. Remove one option.");
  return settings;
}

function toReset(reset: unknown): Settings["reset"] {
  if (Array.isArray(reset)) return checkStrings("reset", reset);
  if (typeof reset === "boolean" || reset === "on-mismatch") return reset;
  throw new ValidationError(
    `reset must be true, false, 'on-mismatch' or an array of models' names, not ${show(reset)}.`,
  );
}

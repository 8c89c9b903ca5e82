import { isPlain } from "../arguments.js";
import { ValidationError } from "../errors.js";
import { shapesOf } from "../model/model.js";
import { Relations } from "../model/relations.js";
import type { Shape } from "../model/shape.js";
import type { Model } from "../model/types.js";
import { Pool } from "../pool/pool.js";
import { retryWhileBusy } from "../pool/retry.js";
import { driverCode } from "../pool/translate.js";
import { sqlFunctions } from "../predicate/functions.js";
import { migrate, verify } from "../schema/migrate.js";
import { Tables } from "../schema/table.js";
import { reconcileDdl } from "../write/reconcile.js";
import { Emitter } from "./emitter.js";
import { type Location, locate } from "./location.js";
import { type Settings, toSettings } from "./options.js";
import { OpenStore } from "./store.js";
import type { OpenOptions, Store } from "./types.js";

/**
 * Opens a store, creating or migrating the file to fit the models.
 * `":memory:"` gives a store that is gone once it is closed.
 * @example const db = await open("inventory.db", [Host, VM]);
 */
export function open(
  path: string,
  models: readonly Model[] | undefined,
  options?: OpenOptions,
): Promise<Store>;
/** Opens an existing store with the models that its file describes, which `db.models` then holds. */
export function open(path: string, options?: OpenOptions): Promise<Store>;
export async function open(path: string, second?: unknown, third?: OpenOptions): Promise<Store> {
  const optionsCameSecond = third === undefined && isPlain(second) && !("fields" in second);
  const settings = toSettings(optionsCameSecond ? second : third);
  const shapes = optionsCameSecond || second === undefined ? undefined : shapesOf(second);
  if (settings.reset && !shapes) {
    throw new ValidationError("reset needs the models to start again with. Pass them to open().");
  }
  const location = locate(path, settings.readonly || !shapes, !settings.readonly);
  try {
    return await connect(location, shapes, settings);
  } catch (error) {
    if (location.temporary) location.remove();
    if (settings.reset !== true || !driverCode(error)?.startsWith("SQLITE_CORRUPT")) throw error;
    // A damaged file cannot be emptied in place.
    location.remove();
    return connect(location, shapes, settings);
  }
}

const MOST_EAGER_READERS = 32;

async function connect(
  location: Location,
  shapes: readonly Shape[] | undefined,
  settings: Settings,
): Promise<Store> {
  const emitter = new Emitter();
  const pool = new Pool(location.path, { ...settings, functions: sqlFunctions, tracer: emitter });
  try {
    const recorded = await retryWhileBusy(performance.now() + settings.timeout, () =>
      settings.readonly
        ? pool.read((session) => verify(session, shapes))
        : migrate(pool.writer, shapes, settings),
    );
    if (!settings.readonly) for (const sql of writerSetup(settings)) pool.writer.once(sql);

    // With its file unlinked, not even a kill leaves anything behind. Windows cannot do that.
    if (
      location.temporary &&
      settings.readers <= MOST_EAGER_READERS &&
      process.platform !== "win32"
    ) {
      pool.detach();
      location.remove();
    }

    const all = [...recorded.values()].map(({ shape }) => shape);
    const tables = new Tables(recorded, new Relations(all));
    const named = Object.fromEntries((shapes ?? all).map(({ name, model }) => [name, model]));
    const models = Object.freeze(Object.setPrototypeOf(named, null));
    return new OpenStore({ location, settings, pool, emitter, tables, models });
  } catch (error) {
    pool.close();
    throw error;
  }
}

/** A WAL that one large transaction has grown is cut back to this size. */
const WAL_BYTES = 16 * 1024 * 1024;

function writerSetup({ durability }: Settings): string[] {
  const power = durability === "power";
  return [
    "PRAGMA foreign_keys = ON",
    "PRAGMA recursive_triggers = ON",
    `PRAGMA synchronous = ${power ? "FULL" : "NORMAL"}`,
    `PRAGMA fullfsync = ${power ? "ON" : "OFF"}`,
    `PRAGMA journal_size_limit = ${WAL_BYTES}`,
    ...reconcileDdl,
  ];
}

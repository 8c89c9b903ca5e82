import { isPlain, show } from "../arguments.js";
import { ValidationError } from "../errors.js";
import { Feed } from "../journal/feed.js";
import { shapesOf } from "../model/model.js";
import { Relations } from "../model/relations.js";
import type { Shape } from "../model/shape.js";
import type { Model } from "../model/types.js";
import { identify, Pool } from "../pool/pool.js";
import { retryWhileBusy } from "../pool/retry.js";
import type { Session } from "../pool/session.js";
import { sqlFunctions } from "../predicate/functions.js";
import { migrate, verify } from "../schema/migrate.js";
import { Tables } from "../schema/table.js";
import { scratchDdl } from "../write/job.js";
import { Committer } from "./committer.js";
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
  checkReset(settings.reset, shapes);
  const location = locate(path, settings.readonly || !shapes, !settings.readonly);
  try {
    return await connect(location, shapes, settings);
  } catch (error) {
    if (location.temporary) location.remove();
    if (settings.reset !== true || !location.isDamaged(error)) throw location.explain(error);
    // A damaged file cannot be emptied in place.
    location.empty();
    return connect(location, shapes, settings);
  }
}

function checkReset(reset: Settings["reset"], shapes: readonly Shape[] | undefined): void {
  if (reset && !shapes) {
    throw new ValidationError("reset needs the models to start again with. Pass them to open().");
  }
  const names = shapes?.map(({ name }) => name) ?? [];
  const unknown = typeof reset === "object" ? reset.find((it) => !names.includes(it)) : undefined;
  if (unknown === undefined) return;
  throw new ValidationError(
    `reset names ${show(unknown)}, which is not among the models. Use one of: ${names.join(", ")}.`,
  );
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
    const { file, leaptAt, emptied } = await retryWhileBusy(
      performance.now() + settings.timeout,
      () =>
        settings.readonly
          ? pool.read((session) => verify(session, shapes))
          : migrate(pool.writer, shapes, settings),
    );

    // With its file unlinked, not even a kill leaves anything behind. Windows cannot do that.
    if (
      location.temporary &&
      settings.readers <= MOST_EAGER_READERS &&
      process.platform !== "win32"
    ) {
      pool.detach();
      location.remove();
    }
    if (!settings.readonly) pool.setUpWriter(writerSetup);

    const { format, recorded } = file;
    const all = [...recorded.values()].map(({ shape }) => shape);
    const named = Object.fromEntries((shapes ?? all).map(({ name, model }) => [name, model]));
    const models = Object.freeze(Object.setPrototypeOf(named, null));
    const tables = new Tables({ format, recorded }, new Relations(all), models);
    const feed = new Feed(pool, emitter.report);
    const committer = new Committer(feed, emitter, settings.journal, leaptAt);
    await committer.sweeper?.sweep();
    // The store is whole without this, so a lock or a lack of room does not fail the open.
    if (emptied && isMostlyFree(pool.writer)) await committer.vacuum().catch(() => {});
    return new OpenStore({ location, pool, emitter, tables, models, feed, committer });
  } catch (error) {
    pool.close();
    // A new backup may have taken the path at this very moment.
    const replaced = ![undefined, pool.identity].includes(identify(location.path));
    if (replaced && settings.readonly) return connect(location, shapes, settings);
    throw error;
  }
}

const LEAST_FREE_PAGES = 16;

/** A vacuum costs as much as the rows that stay, so it must free more than that. */
function isMostlyFree(session: Session): boolean {
  const free = session.value<number>("PRAGMA freelist_count");
  return free > LEAST_FREE_PAGES && 2 * free > session.value<number>("PRAGMA page_count");
}

/** `scratch` is the schema for the tables that only this connection sees. */
const writerSetup = (scratch: string): string[] => [
  "PRAGMA foreign_keys = ON",
  "PRAGMA recursive_triggers = ON",
  // Checkpoints takes this over.
  "PRAGMA wal_autocheckpoint = 0",
  // A WAL that one large transaction has grown is cut back to this size.
  `PRAGMA journal_size_limit = ${19 * 1024 * 1024}`,
  ...scratchDdl(scratch),
  // A connection that has changed nothing yet counts as another program's, and is made to leap.
  "INSERT INTO _chosen VALUES (0)",
  "DELETE FROM _chosen",
];

import { setTimeout as sleep } from "node:timers/promises";
import { checkInteger, checkOptions, LONGEST_TIMEOUT, show } from "../arguments.js";
import { ClosedError, ValidationError } from "../errors.js";
import type { Model } from "../model/types.js";
import { Service } from "../store/service.js";
import { internalsOf } from "../store/store.js";
import type { Store } from "../store/types.js";
import { failureOf } from "./failure.js";
import { Follower } from "./follower.js";
import { checkDeletable, checkSources, dropUncovered } from "./sources.js";
import type { KubeConfig, Mirror, MirrorOptions, Source } from "./types.js";

/** For each store, the signal of the mirror that last had each model. */
const mirrored = new WeakMap<Store, Map<string, AbortSignal>>();

/**
 * Keeps models equal to what a cluster holds, until it is stopped. The store needs `Progress`.
 * @example mirror(db, kubeConfig, [{ model: Pod, apiVersion: "v1", kind: "Pod" }])
 */
export function mirror<const Models extends readonly Model[]>(
  db: Store,
  kubeConfig: KubeConfig,
  sources: { readonly [At in keyof Models]: Source<Models[At]> },
  options?: MirrorOptions,
): Mirror {
  return startMirror(db, kubeConfig, sources, options).mirror;
}

export function startMirror(
  db: Store,
  config: KubeConfig,
  given: unknown,
  givenOptions?: MirrorOptions,
): { readonly mirror: Mirror; readonly followers: readonly Follower[] } {
  internalsOf(db).pool.checkWritable();
  if (typeof config?.applyToHTTPSOptions !== "function") {
    // A KubeConfig holds credentials, so its content is not shown.
    const what = typeof config === "object" && config ? "another object" : show(config);
    throw new ValidationError(`mirror needs a KubeConfig of @kubernetes/client-node, not ${what}.`);
  }
  const sources = checkSources(given);
  for (const { model } of sources) checkDeletable(internalsOf(db).tables.of(model));
  const options = checkOptions("mirror", givenOptions, ["timeout", "relist", "error", "signal"]);
  const timeout = checkInteger("timeout", options.timeout ?? 90_000, 1, LONGEST_TIMEOUT);
  const relist = checkInteger("relist", options.relist ?? 3_600_000, 1);
  const service = new Service(db, options);
  const { signal } = service;
  const followers = sources.map(
    (it) => new Follower(db, it, { config, timeout, signal }, relist, service),
  );
  claim(db, sources, signal);

  let running: Promise<unknown> | undefined;
  const synced = new Promise<void>((resolve, reject) => {
    let left = followers.length;
    const level = (): void => void (--left || resolve());
    signal.addEventListener("abort", () =>
      reject(new ClosedError("The mirror stopped before it was in sync.")),
    );
    running = prepare(db, sources, service).then(() =>
      Promise.all(followers.map((it) => it.run(level))),
    );
  });
  // Nobody need wait for it.
  synced.catch(() => {});
  service.start(async () => running);
  return {
    followers,
    mirror: {
      get status() {
        return followers.map(({ status }) => ({ ...status }));
      },
      synced: () => synced,
      stop: service.stop,
      [Symbol.asyncDispose]: service.stop,
    },
  };
}

function claim(db: Store, sources: readonly Source[], signal: AbortSignal): void {
  const models = mirrored.get(db) ?? new Map<string, AbortSignal>();
  const taken = sources.find(({ model }) => models.get(model.name)?.aborted === false);
  if (taken) {
    throw new ValidationError(
      `Another mirror is writing ${taken.model.name}. Stop it first, or give all the model's sources to one.`,
    );
  }
  for (const { model } of sources) models.set(model.name, signal);
  mirrored.set(db, models);
}

async function prepare(db: Store, sources: readonly Source[], service: Service): Promise<void> {
  const { signal } = service;
  // The caller's signal is not heard before the service starts.
  await undefined;
  while (!signal.aborted) {
    try {
      return await dropUncovered(db, sources);
    } catch (error) {
      if (!signal.aborted)
        service.report(failureOf("The rows of former sources stay for now", error));
      await sleep(1000, undefined, { signal }).catch(() => {});
    }
  }
}

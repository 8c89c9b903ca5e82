// TanStack DB holds every row in memory. A write counts once its transaction is persisted.
import { BasicIndex, createCollection } from "@tanstack/db";
import {
  createNodeSQLitePersistence,
  persistedCollectionOptions,
} from "@tanstack/node-db-sqlite-persistence";
import { connect } from "./sqlite.js";

export async function create(path) {
  const sqlite = connect(path);
  const persistence = createNodeSQLitePersistence({ database: sqlite });
  const [Host, VM] = ["Host", "VM"].map((id) =>
    createCollection(
      persistedCollectionOptions({ id, getKey: (row) => row.id, persistence, schemaVersion: 1 }),
    ),
  );
  await Promise.all([Host.preload(), VM.preload()]);
  VM.createIndex((row) => row.name, { indexType: BasicIndex });
  const byHost = VM.createIndex((row) => row.host, { indexType: BasicIndex });
  const subscription = VM.subscribeChanges(() => {});

  const keysOn = (host) => [...byHost.lookup("eq", host)];
  const updateTogether = (ids, cpu) =>
    VM.update(ids, (drafts) => {
      for (const draft of drafts) Object.assign(draft, { cpu, revision: draft.revision + 1 });
    }).isPersisted.promise;
  const replaceMany = (rows) =>
    VM.update(
      rows.map(({ id }) => id),
      (drafts) => {
        for (const [at, draft] of drafts.entries())
          Object.assign(draft, { pod: rows[at].pod, revision: draft.revision + 1 });
      },
    ).isPersisted.promise;
  return {
    async load(hosts, vms) {
      await Host.insert(hosts).isPersisted.promise;
      await VM.insert(vms.map((row) => ({ ...row, revision: 1 }))).isPersisted.promise;
    },
    get: (id) => VM.get(id),
    list: (host) =>
      keysOn(host)
        .sort()
        .map((id) => VM.get(id)),
    replace: (row) => replaceMany([row]),
    replaceMany,
    update: (id, cpu) => updateTogether([id], cpu),
    updateTogether,
    async deleteHost(id) {
      await VM.delete(keysOn(id)).isPersisted.promise;
      await Host.delete(id).isPersisted.promise;
    },
    stored() {
      const table = sqlite
        .prepare("SELECT table_name FROM collection_registry WHERE collection_id = 'VM'")
        .pluck()
        .get();
      return sqlite
        .prepare(
          `SELECT count(*) AS rows, sum(value ->> 'cpu' >= 100) AS updated,
            sum((value ->> 'revision') - 1) AS changes FROM "${table}"`,
        )
        .get();
    },
    async close() {
      subscription.unsubscribe();
      await Promise.all([Host.cleanup(), VM.cleanup()]);
      sqlite.close();
    },
  };
}

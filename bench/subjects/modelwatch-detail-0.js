import { create as createWatched } from "./modelwatch.js";

export const create = (path, large) => createWatched(path, large, { detail: 0 });

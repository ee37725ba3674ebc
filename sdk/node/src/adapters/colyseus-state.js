// A Colyseus state, written down and built again.
//
// Patches name each object by a number, and a client's callbacks hang on the objects that it has under
// those numbers. So the numbers move too. With new ones, each client would see every player leave and join.

import {
  $changes,
  $childType,
  $refId,
  ArraySchema,
  CollectionSchema,
  MapSchema,
  Schema,
  SetSchema,
  TypeContext,
} from "@colyseus/schema";

/**
 * A value in the state: a plain one, one that JSON lacks, or an object with its number. An object that
 * is in several places has its contents at the first.
 * @typedef {object} Tagged
 * @property {string} [bigint]
 * @property {string} [number]
 * @property {number} [id]
 * @property {number} [type]
 * @property {Record<string, Value>} [fields]
 * @property {[string | number, Value][]} [entries]
 */
/** @typedef {string | number | boolean | null | Tagged} Value */

/** After a crash, clients may know of objects that are newer than the save. Their numbers are skipped. */
const UNSAVED_IDS = 10_000;

const metadataOf = (/** @type {any} */ klass) => klass[/** @type {any} */ (Symbol).metadata] ?? {};

/** @returns {{name: string, type: any}[]} */
function fieldsOf(/** @type {any} */ klass) {
  const fields = [];
  const metadata = metadataOf(klass);
  // Those of a parent class are inherited properties.
  for (const index in metadata) if (!metadata[index].deprecated) fields.push(metadata[index]);
  return fields;
}

/**
 * @param {any} state
 * @param {boolean} isMove
 * @returns {{root: Value, nextId: number | undefined}}
 */
export function writeState(state, isMove) {
  const types = TypeContext.cache(state.constructor);
  const seen = new Set();
  /** @returns {Value} */
  const write = (/** @type {any} */ value) => {
    if (typeof value === "bigint") return { bigint: `${value}` };
    if (typeof value === "number" && !Number.isFinite(value)) return { number: `${value}` };
    if (typeof value !== "object" || value === null) return value ?? null;
    const id = value[$refId];
    if (seen.has(id)) return { id };
    seen.add(id);
    if (!(value instanceof Schema)) return { id, entries: Array.from(value.entries(), ([key, item]) => [key, write(item)]) };
    const fields = fieldsOf(value.constructor).map(({ name }) => [name, write(/** @type {any} */ (value)[name])]);
    return { id, type: types.getTypeId(/** @type {any} */ (value.constructor)), fields: Object.fromEntries(fields) };
  };
  const nextId = state[$changes].root?.nextUniqueId;
  return { root: write(state), nextId: isMove ? nextId : nextId && nextId + UNSAVED_IDS };
}

/**
 * Fills in the state that `onCreate` has made. Objects that it has are kept, since the room may hold them.
 * @param {any} state
 * @param {ReturnType<typeof writeState>} saved
 * @param {boolean} keepsNumbers
 */
export function readState(state, { root, nextId }, keepsNumbers) {
  const types = TypeContext.cache(state.constructor);
  /** @type {Map<number | undefined, any>} */
  const objects = new Map();

  /** @type {(saved: Value, declared: any, present?: any) => any} */
  const read = (saved, declared, present) => {
    if (typeof saved !== "object" || saved === null) return saved ?? undefined;
    if (saved.bigint) return BigInt(saved.bigint);
    if (saved.number) return Number(saved.number);
    if (objects.has(saved.id)) return objects.get(saved.id);
    return saved.fields ? readObject(saved, declared, present) : readCollection(saved, declared, present);
  };
  /** @type {(saved: Tagged, declared: any, present: any) => any} */
  const readObject = ({ id, type = -1, fields = {} }, declared, present) => {
    // A new release may number its classes otherwise.
    const named = types.get(type);
    const klass = named?.prototype instanceof declared ? named : declared;
    const object = present?.constructor === klass ? present : new klass();
    objects.set(id, object);
    for (const field of fieldsOf(klass)) {
      if (Object.hasOwn(fields, field.name)) object[field.name] = read(fields[field.name], field.type, object[field.name]);
    }
    return object;
  };
  /** @type {(saved: Tagged, declared: any, present: any) => any} */
  const readCollection = ({ id, entries = [] }, declared, present) => {
    const [[kind, itemType]] = Object.entries(declared);
    const collection = present ?? emptyCollection(kind, itemType);
    objects.set(id, collection);
    collection.clear();
    for (const [key, saved] of entries) {
      const item = read(saved, itemType);
      if (kind === "map") collection.set(key, item);
      else if (kind === "array") collection.push(item);
      else collection.add(item);
    }
    return collection;
  };

  const encoding = keepsNumbers ? state[$changes].root : undefined;
  const initial = Object.values(encoding?.changeTrees ?? {});
  read(root, state.constructor, state);
  if (encoding && nextId !== undefined) renumber(encoding, initial, objects, nextId);
}

/**
 * @param {string} kind
 * @param {unknown} itemType
 */
function emptyCollection(kind, itemType) {
  /** @type {any} */
  const klass = { map: MapSchema, array: ArraySchema, set: SetSchema, collection: CollectionSchema }[kind];
  if (!klass) throw new Error(`a ${kind} in the state has to be made by the room, in onCreate or before`);
  return Object.assign(new klass(), { [$childType]: itemType });
}

/**
 * This reaches into the encoder, whose `root` has a change tree and a count of references for each number.
 * @param {any} root
 * @param {any[]} initial The trees of what `onCreate` made. The room may put back one that has been taken out.
 * @param {Map<number | undefined, any>} objects By their former numbers.
 * @param {number} nextId
 */
function renumber(root, initial, objects, nextId) {
  const former = new Map(Array.from(objects, ([id, object]) => [object[$changes], id]));
  const { changeTrees, refCount } = root;
  Object.assign(root, { changeTrees: {}, refCount: {}, nextUniqueId: nextId });
  for (const tree of new Set([...initial, ...Object.values(changeTrees)])) {
    const id = former.get(tree) ?? root.nextUniqueId++;
    root.refCount[id] = refCount[tree.ref[$refId]];
    if (root.refCount[id] > 0) root.changeTrees[id] = tree;
    tree.ref[$refId] = id;
  }
}

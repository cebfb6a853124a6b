"""The user's coefficients as fields of x and t: conversion to UFL, evaluation, bounds and jumps."""
